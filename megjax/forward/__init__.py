"""From a dipole's position to its field at the sensors."""
