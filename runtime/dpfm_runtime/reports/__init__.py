"""`dpfm eval`: scoring methods on a dataset, and the page that shows it."""
