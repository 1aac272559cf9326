"""The cryptography of secured tunnels: ESP and DTLS."""
