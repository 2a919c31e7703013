"""The DG residual of a batch: volume terms, faces and numerical fluxes."""
