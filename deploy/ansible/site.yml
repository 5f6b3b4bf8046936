- name: Install and start Lowgear
  hosts: lowgear_controller:lowgear_servers:lowgear_balancers
  become: true
  gather_facts: false
  # Otherwise a run that fails late would leave changed files that no later run restarts for.
  force_handlers: true
  roles:
    - lowgear
