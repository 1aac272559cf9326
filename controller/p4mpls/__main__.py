from p4mpls.cli import main

main()
