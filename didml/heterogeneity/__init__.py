"""Who gained: analyses of the scores of any learned fit."""
