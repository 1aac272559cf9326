# A BGP/MPLS VPN over an IP core. This file has no tunnel, no label and no remote route: the PEs
# learn the sites from the customers' routers, and each other from the reflector.
#
#                                 rr    +--- pe2 ---+
#     red1  --- ce-red1  ---+     |     |           +--- ce-red2  --- red2
#                           pe1 - r1 ---+--- pe3 ---+
#     blue1 --- ce-blue1 ---+                 +--------- ce-blue2 --- blue2
#     10.1.0.1                                                        10.2.0.1
version: 1

switches:
  pe1:
    loopbacks: [10.255.0.1]
    interfaces:
      red: {port: 1, vrf: red, addresses: [192.168.1.1/30, 2001:db8:c1::1/64]}
      blue: {port: 2, vrf: blue, addresses: [192.168.1.1/30, 2001:db8:c1::1/64]}
      core: {port: 3, mtu: 1600, addresses: [172.16.1.1/30]}
    routes:
      - {prefix: 0.0.0.0/0, via: 172.16.1.2}
    vrfs:
      red: {rd: "10.255.0.1:1", import: ["65000:1"], export: ["65000:1"]}
      blue: {rd: "10.255.0.1:2", import: ["65000:2"], export: ["65000:2"]}
    bgp:
      as: 65000
      tunnel: {type: mpls-gre, local: 10.255.0.1}
      remotes: [10.255.0.0/24]
      peers:
        rr: &rr {address: 172.16.9.1, as: 65000, vrf: default, families: [vpnv4, vpnv6]}
        ce-red1: {address: 192.168.1.2, as: 65001, vrf: red, max_prefixes: 100}
        ce-blue1: {address: 192.168.1.2, as: 65001, vrf: blue, max_prefixes: 100}

  pe2:
    loopbacks: [10.255.0.2]
    interfaces:
      red: {port: 1, vrf: red, addresses: [192.168.2.1/30, 2001:db8:c2::1/64]}
      core: {port: 3, mtu: 1600, addresses: [172.16.2.1/30]}
    routes:
      - {prefix: 0.0.0.0/0, via: 172.16.2.2}
    vrfs:
      red: {rd: "10.255.0.2:1", import: ["65000:1"], export: ["65000:1"]}
    bgp:
      as: 65000
      tunnel: {type: mpls-gre, local: 10.255.0.2}
      remotes: [10.255.0.0/24]
      peers:
        rr: *rr
        ce-red2: {address: 192.168.2.2, as: 65002, vrf: red, max_prefixes: 100}

  pe3:
    loopbacks: [10.255.0.3]
    interfaces:
      red: {port: 1, vrf: red, addresses: [192.168.3.1/30, 2001:db8:c3::1/64]}
      blue: {port: 2, vrf: blue, addresses: [192.168.3.1/30, 2001:db8:c3::1/64]}
      core: {port: 3, mtu: 1600, addresses: [172.16.3.1/30]}
    routes:
      - {prefix: 0.0.0.0/0, via: 172.16.3.2}
    vrfs:
      red: {rd: "10.255.0.3:1", import: ["65000:1"], export: ["65000:1"]}
      blue: {rd: "10.255.0.3:2", import: ["65000:2"], export: ["65000:2"]}
    bgp:
      as: 65000
      tunnel: {type: mpls-gre, local: 10.255.0.3}
      remotes: [10.255.0.0/24]
      peers:
        rr: *rr
        ce-red2: {address: 192.168.3.2, as: 65002, vrf: red, max_prefixes: 100}
        ce-blue2: {address: 192.168.3.2, as: 65002, vrf: blue, max_prefixes: 100}

lab:
  description: Two VPNs that BGP sets up, with a reflector and a dual-homed site
  hosts:
    red1: &west
      interfaces: {eth0: [10.1.0.1/24, 2001:db8:1::1/64]}
      routes: [{prefix: 0.0.0.0/0, via: 10.1.0.254}, {prefix: "::/0", via: "2001:db8:1::fe"}]
    blue1: *west
    red2: &east
      interfaces: {eth0: [10.2.0.1/24, 2001:db8:2::1/64]}
      routes: [{prefix: 0.0.0.0/0, via: 10.2.0.254}, {prefix: "::/0", via: "2001:db8:2::fe"}]
    blue2: *east
  routers:
    r1:
      interfaces:
        pe1: [172.16.1.2/30]
        pe2: [172.16.2.2/30]
        pe3: [172.16.3.2/30]
        rr: [172.16.9.2/30]
      routes:
        - {prefix: 10.255.0.1/32, via: 172.16.1.1}
        - {prefix: 10.255.0.2/32, via: 172.16.2.1}
        - {prefix: 10.255.0.3/32, via: 172.16.3.1}
    rr:
      interfaces: {eth0: [172.16.9.1/30]}
      routes: [{prefix: 0.0.0.0/0, via: 172.16.9.2}]
      bird: |
        router id 172.16.9.1;
        vpn4 table vpn4s;
        vpn6 table vpn6s;
        protocol device {}
        # BIRD reflects a route only if it can resolve the next hop.
        protocol static { ipv4; route 10.255.0.0/24 via 172.16.9.2; }
        protocol static { ipv6; route ::ffff:10.255.0.0/120 via "eth0"; }
        template bgp edge {
          local 172.16.9.1 as 65000;
          rr client;
          connect delay time 1; connect retry time 1; error wait time 1, 2;
          vpn4 mpls { import all; export all; };
          vpn6 mpls { import all; export all; extended next hop; };
        }
        protocol bgp pe1 from edge { neighbor 10.255.0.1 as 65000; }
        protocol bgp pe2 from edge { neighbor 10.255.0.2 as 65000; }
        protocol bgp pe3 from edge { neighbor 10.255.0.3 as 65000; }
    ce-red1: &west-ce
      interfaces:
        site: [10.1.0.254/24, 2001:db8:1::fe/64]
        pe1: [192.168.1.2/30, 2001:db8:c1::2/64]
      bird: |
        router id 10.1.0.254;
        protocol device {}
        protocol direct { ipv4; ipv6; }
        protocol kernel { ipv4 { export where source = RTS_BGP; }; }
        protocol kernel { ipv6 { export where source = RTS_BGP; }; }
        template bgp edge {
          local as 65001;
          connect delay time 1; connect retry time 1; error wait time 1, 2;
          ipv4 { import all; export where ifname = "site"; };
          ipv6 { import all; export where ifname = "site"; };
        }
        protocol bgp pe1 from edge { neighbor 192.168.1.1 as 65000; }
    ce-blue1: *west-ce
    ce-red2:
      interfaces:
        site: [10.2.0.254/24, 2001:db8:2::fe/64]
        pe2: [192.168.2.2/30, 2001:db8:c2::2/64]
        pe3: [192.168.3.2/30, 2001:db8:c3::2/64]
      bird: |
        router id 10.2.0.254;
        protocol device {}
        protocol direct { ipv4; ipv6; }
        protocol kernel { ipv4 { export where source = RTS_BGP; }; }
        protocol kernel { ipv6 { export where source = RTS_BGP; }; }
        template bgp edge {
          local as 65002;
          connect delay time 1; connect retry time 1; error wait time 1, 2;
          ipv4 { import all; export where ifname = "site"; };
          ipv6 { import all; export where ifname = "site"; };
        }
        protocol bgp pe2 from edge { neighbor 192.168.2.1 as 65000; }
        protocol bgp pe3 from edge { neighbor 192.168.3.1 as 65000; }
    ce-blue2:
      interfaces:
        site: [10.2.0.254/24, 2001:db8:2::fe/64]
        pe3: [192.168.3.2/30, 2001:db8:c3::2/64]
      bird: |
        router id 10.2.0.254;
        protocol device {}
        protocol direct { ipv4; ipv6; }
        protocol kernel { ipv4 { export where source = RTS_BGP; }; }
        protocol kernel { ipv6 { export where source = RTS_BGP; }; }
        template bgp edge {
          local as 65002;
          connect delay time 1; connect retry time 1; error wait time 1, 2;
          ipv4 { import all; export where ifname = "site"; };
          ipv6 { import all; export where ifname = "site"; };
        }
        protocol bgp pe3 from edge { neighbor 192.168.3.1 as 65000; }
  links:
    - [red1.eth0, ce-red1.site]
    - [blue1.eth0, ce-blue1.site]
    - [red2.eth0, ce-red2.site]
    - [blue2.eth0, ce-blue2.site]
    - [ce-red1.pe1, pe1.red]
    - [ce-blue1.pe1, pe1.blue]
    - [ce-red2.pe2, pe2.red]
    - [ce-red2.pe3, pe3.red]
    - [ce-blue2.pe3, pe3.blue]
    - [pe1.core, r1.pe1]
    - [pe2.core, r1.pe2]
    - [pe3.core, r1.pe3]
    - [rr.eth0, r1.rr]
  checks:
    # The sessions take some seconds to open.
    - red1 timeout 90 sh -c 'until ping -c 1 -W 1 10.2.0.1; do sleep 0.5; done' >/dev/null
    - blue1 timeout 90 sh -c 'until ping -c 1 -W 1 10.2.0.1; do sleep 0.5; done' >/dev/null
    - red1 timeout 30 sh -c 'until ping -c 1 -W 1 2001:db8:2::1; do sleep 0.5; done' >/dev/null
    - blue1 timeout 30 sh -c 'until ping -c 1 -W 1 2001:db8:2::1; do sleep 0.5; done' >/dev/null
    # pe1 knows red's site from two PEs.
    - &both >-
      sh timeout 90 sh -c 'until p4mpls show bgp-routes --switch pe1 --vrf red 10.2.0.1
      | grep -c 10.2.0.0/24 | grep -x 2; do sleep 1; done'
    - sh p4mpls show bgp
    # While one 10.2.0.1 is deaf, the other still answers its own VPN, and only that.
    - red2 echo 1 > /proc/sys/net/ipv4/icmp_echo_ignore_all
    - red1 ping -c 1 -w 1 10.2.0.1 | grep ' 0 received'
    - blue1 ping -c 1 -w 10 10.2.0.1
    - red2 echo 0 > /proc/sys/net/ipv4/icmp_echo_ignore_all
    # Not one ping is lost while the controller restarts, and its peers send their routes again.
    - &pinging red1 exec 7< <(exec ping -i 0.1 10.2.0.1); pinging=$!; read -r <&7
    - controller restart
    - >-
      sh timeout 90 sh -c 'until p4mpls show bgp | awk "/established/ {n++} /STALE/ {n=-99}
      END {exit n != 8}"; do sleep 1; done'
    - *both
    - >-
      red1 sleep 1; kill $pinging; awk -F '[= ]' '/bytes from/ {got++; sent=$6}
      END {print got, "of", sent; exit got < 10 || got < sent}' <&7
    # Red's traffic outlasts the loss of either link to its far site, long before any hold time.
    - *pinging
    - link pe2 ce-red2 down
    - &healed red1 timeout 30 sh -c 'until ping -c 1 -W 1 10.2.0.1; do sleep 0.2; done' >/dev/null
    - link pe2 ce-red2 up
    - *both
    - link pe3 ce-red2 down
    - *healed
    - >-
      red1 sleep 1; kill $pinging; awk -F '[= ]' '/bytes from/ {got++; sent=$6}
      END {print got, "of", sent; exit got < 10 || sent - got > 200}' <&7
    - link pe3 ce-red2 up
