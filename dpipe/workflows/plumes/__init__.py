"""The workflow of `dpipe plume`: `at_sites` measures plumes at given sites, and `in_region` searches for them."""
