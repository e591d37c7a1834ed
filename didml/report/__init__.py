"""Text, plots, tables, the HTML page and saved fits."""
