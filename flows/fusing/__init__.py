"""The stages that touch pixels: fit, fuse tiles, write items."""
