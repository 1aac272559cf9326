"""DTLS for secured MPLS-in-UDP tunnels (RFC 7510 6), by way of OpenSSL."""
