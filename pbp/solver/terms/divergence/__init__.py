"""An equation with a vector whose divergence is zero, as MHD's field."""
