"""The cube of gridded observations and winds: its Zarr layout, its ledger of complete days, and the ingest."""
