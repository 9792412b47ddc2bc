"""Public data: where its files come from, and the sets of pairs that are made from them."""
