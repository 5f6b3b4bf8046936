# yaml-language-server: $schema=../docs/fleet.schema.json
# A fleet with everything that a real deployment needs: addresses, ports and balancers.
# The addresses are reserved for documentation. The traffic and the watts are made up.
format: 1
planning: {headroom: 20%}

applications:
  - name: api
    interarrival: {distribution: exponential, mean: 4ms}
    work: {distribution: lognormal, mean: 40 Mcycles, scv: 1}
    slo: {threshold: 150ms, violation: 1%}
    listen: {address: 203.0.113.10, port: 80}
  - name: thumbnails
    interarrival: {distribution: gamma, mean: 50ms, scv: 2}
    work: {distribution: lognormal, mean: 0.5, scv: 0.5}
    slo: {threshold: 1.5s, violation: 1%}
    listen: {address: 203.0.113.11, port: 80}

x-common: &common
  cores: 8
  speed: {min: 1.2 GHz, max: 3 GHz, steps: [1.2, 1.5, 1.8, 2.1, 2.4, 2.7, 3.0]}
  power:
    idle: 35 W
    loaded: [[1.2, 52], [1.8, 66], [2.4, 88], [3.0, 125]]
  switch_delay: 2ms

servers:
  - <<: *common
    name: web
    count: 3
    addresses: [192.0.2.11, 192.0.2.12, 192.0.2.13]
    applications: [api]
    ports: {api: 8080}
  - <<: *common
    name: media
    cores: 12
    power:
      idle: 45 W
      loaded: [[1.2, 70], [1.8, 91], [2.4, 124], [3.0, 180]]
    address: 192.0.2.21
    applications: [api, thumbnails]
    ports: {api: 8080, thumbnails: 8081}

balancers:
  - name: lb-1
  - name: lb-2
