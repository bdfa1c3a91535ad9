"""Who a figure is about."""
