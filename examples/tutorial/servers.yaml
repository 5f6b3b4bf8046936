# The part of the tutorial's fleet that a log cannot give. The watts are made up.
slo: {threshold: 400ms, violation: 2%}
planning: {headroom: 20%}

servers:
  - name: web
    count: 2
    cores: 2
    speed: {min: 1.2 GHz, max: 3 GHz, steps: [1.2, 1.5, 1.8, 2.1, 2.4, 2.7, 3.0]}
    power:
      idle: 20 W
      loaded: [[1.2, 27], [1.8, 34], [2.4, 46], [3.0, 66]]
    applications: [api, search]
