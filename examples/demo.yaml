# The fleet of `make demo`: six servers that can be powered off, in watts at the wall.
# The figures are Grid'5000's Taurus (two Xeon E5-2630), as published with Batsim.
# The application is made up, as is its day in demo-rates.csv.
format: 1
balancing: least-requests

applications:
  - name: web
    interarrival: {distribution: exponential, mean: 0.004}
    work: {distribution: lognormal, mean: 0.4, scv: 0.75}
    slo: {threshold: 1.2, violation: 0.01}

servers:
  - name: taurus
    count: 6
    cores: 12
    speed: {min: 1.2, max: 2.3, steps: [1.2, 1.3, 1.4, 1.5, 1.6, 1.7, 1.8, 1.9, 2.0, 2.1, 2.2, 2.3]}
    power:
      idle: 95
      loaded: [[1.2, 125.9], [1.3, 128.9], [1.4, 132.5], [1.5, 135.4], [1.6, 138.9], [1.7, 143.0],
               [1.8, 146.9], [1.9, 151.3], [2.0, 155.7], [2.1, 160.5], [2.2, 165.6], [2.3, 171.0]]
    sleep: {power: 9.75, wake_time: 151.5, wake_power: 125.2}
    applications: [web]
