"""The lazy graph from a cube to its maps. The science is in `methods/`, and the plumbing in `chunks/`."""
