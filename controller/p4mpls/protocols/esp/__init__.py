"""ESP for secured tunnels (RFC 4303): security associations and their nonces."""
