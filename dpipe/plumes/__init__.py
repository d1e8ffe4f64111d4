"""The rate of one plume in one overpass, on the instrument's own pixels: `dpipe plume`."""
