"""The controller's P4Runtime adapter: the only part of it that imports gRPC and finsy."""
