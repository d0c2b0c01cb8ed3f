"""From a formula and a frame to aligned arrays."""
