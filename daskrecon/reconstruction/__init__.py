"""The filters, as users call them."""
