"""BGP: a supervised GoBGP speaker, and what it hears and says."""
