"""PPP links: PPPoE's discovery, and the negotiation of LCP, MPLSCP, IPCP and IPV6CP."""
