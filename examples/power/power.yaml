# How the hosts of examples/deployed.yaml are woken. See docs/reference/power-file.md.
# Make a private copy first:  install -m 600 examples/power/power.yaml power.yaml
format: 1
at_once: 2
cycles_a_day: 5

defaults:
  redfish:
    username: lowgear
    password: 'change me'
    # ca: /etc/lowgear/bmc-ca.crt
  # Holds a woken host back from traffic until this exits with 0.
  # ready: [/usr/local/bin/has-current-release]

hosts:
  web-1:
    redfish: {address: web-1-bmc.example.com}
  web-2:
    ipmi: {address: 198.51.100.12, username: lowgear, password: 'change me'}
  web-3:
    wake_on_lan: {mac: '00:00:5e:00:53:13', broadcast: 192.0.2.255}
  media:
    command: [/usr/local/bin/pdu, 'on', '7']
    environment: {PDU_TOKEN: 'change me'}
