"""From a request to its files' best versions, for an ingest and a search for plumes alike. It needs no cube."""
