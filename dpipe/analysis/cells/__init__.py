"""Any Dataset as sparse tables of observed cells, in the slabs and tiles that tasks work on."""
