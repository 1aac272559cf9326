"""The controller's P4Runtime client: sessions, the codec and the reconciler."""
