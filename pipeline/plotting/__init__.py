"""The style and the parts that figures share, a method's own among them."""
