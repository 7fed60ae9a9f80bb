"""Problems and solutions as arrays."""
