"""The network file: its types, and the one validator behind every command."""
