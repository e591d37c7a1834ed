"""A table that is too large to hold, read one period at a time.

`outline` reduces the table to a few of its rows, each of which stands for all that the checks cannot tell from it. The
usual checks run on those. `periods` then reads the rows that they kept, and gives any two periods as a `Dataset`.
"""
