"""The prior's P(k) and the tracers' bias, from the forms in which a caller gives them."""
