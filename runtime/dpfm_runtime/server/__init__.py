"""`dpfm serve`. `app`, `forms`, `guard` and `running` need the [serve] extra."""
