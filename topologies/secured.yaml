# A VPN whose tunnels are secured by ESP. The controller makes the keys, and here replaces them
# every two seconds.
#
#     h1 --- pe1 ====== r1 ====== pe2 --- h2
version: 1

vpns:
  red: {type: mpls-gre, esp: {rekey: 2}, sites: [pe1, pe2]}

switches:
  pe1:
    loopbacks: [10.255.0.1]
    interfaces:
      site: {port: 1, vrf: red, addresses: [10.1.0.254/24]}
      core: {port: 2, addresses: [172.16.1.1/24]}
    routes:
      - {prefix: 0.0.0.0/0, via: 172.16.1.2}

  pe2:
    loopbacks: [10.255.0.2]
    interfaces:
      site: {port: 1, vrf: red, addresses: [10.2.0.254/24]}
      core: {port: 2, addresses: [172.16.2.2/24]}
    routes:
      - {prefix: 0.0.0.0/0, via: 172.16.2.1}

lab:
  description: A VPN secured by ESP, with keys that roll over
  hosts:
    h1:
      interfaces: {eth0: [10.1.0.1/24]}
      routes: [{prefix: 0.0.0.0/0, via: 10.1.0.254}]
    h2:
      interfaces: {eth0: [10.2.0.1/24]}
      routes: [{prefix: 0.0.0.0/0, via: 10.2.0.254}]
  routers:
    r1:
      interfaces: {to-pe1: [172.16.1.2/24], to-pe2: [172.16.2.1/24]}
      routes:
        - {prefix: 10.255.0.1/32, via: 172.16.1.1}
        - {prefix: 10.255.0.2/32, via: 172.16.2.2}
  links:
    - [h1.eth0, pe1.site]
    - [pe1.core, r1.to-pe1]
    - [r1.to-pe2, pe2.core]
    - [pe2.site, h2.eth0]
  checks:
    - h1 ping -c 1 -w 10 10.2.0.1
    # No packet is lost while the keys change.
    - h1 ping -q -c 250 -i 0.02 10.2.0.1 | grep ' 250 received'
    - "sh p4mpls show tunnels --json | grep '\"rollovers\": [1-9]'"
    # ESP and GRE take 62 of the link's 1500 bytes, with the label.
    - h1 ping -c 3 -i 0.2 -W 1 -s 1472 10.2.0.1 && ip route get 10.2.0.1 | grep 'mtu 1438'
    - sh p4mpls trace --switch=pe1 --interface site --src 10.1.0.1 --dst 10.2.0.1 | grep ESP
    - sh p4mpls ping --switch=pe1 --lsp --vrf red 10.2.0.1 -c 1 -W 10
