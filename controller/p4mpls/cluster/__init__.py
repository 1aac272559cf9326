"""Several controllers that share one network, through one store in PostgreSQL."""
