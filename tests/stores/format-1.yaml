# A VPN of three sites. With no addresses given, `p4mpls run` starts a built-in switch for each.
version: 1
vpns:
  red: {type: mpls-udp, sites: [pe1, pe2, pe3]}
switches:
  pe1:
    p4runtime: {target: builtin}
    loopbacks: [10.255.0.1]
    interfaces:
      site: {port: 1, addresses: [10.1.0.254/24], vrf: red}
      core: {port: 2, addresses: [172.16.1.1/24]}
    routes: [{prefix: 0.0.0.0/0, via: 172.16.1.2}]
  pe2:
    p4runtime: {target: builtin}
    loopbacks: [10.255.0.2]
    interfaces:
      site: {port: 1, addresses: [10.2.0.254/24], vrf: red}
      core: {port: 2, addresses: [172.16.2.1/24]}
    routes: [{prefix: 0.0.0.0/0, via: 172.16.2.2}]
  pe3:
    p4runtime: {target: builtin}
    loopbacks: [10.255.0.3]
    interfaces:
      site: {port: 1, addresses: [10.3.0.254/24], vrf: red}
      core: {port: 2, addresses: [172.16.3.1/24]}
    routes: [{prefix: 0.0.0.0/0, via: 172.16.3.2}]
