"""`python -m p4mpls`, which is the `p4mpls` command."""

from p4mpls.cli import main

main()
