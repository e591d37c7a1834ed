"""Score cells: arrays in, estimates with influence functions out."""
