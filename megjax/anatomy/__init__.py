"""Where a head lies in the brain's frames, its grey matter, and the names of its areas."""
