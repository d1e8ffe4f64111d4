"""The plumbing: how the observed cells are cut into chunks, moved and kept. No method imports it."""
