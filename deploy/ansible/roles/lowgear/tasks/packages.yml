# A script, because a minimal Debian has no Python to run Ansible's modules with.
- name: Install system packages with apt
  ansible.builtin.script: >-
    apt-install.sh python3 python3-venv
    {{ 'nftables procps kmod' if lowgear_routes_in_kernel else '' }}
  register: lowgear_apt
  changed_when: "'lowgear: installed' in lowgear_apt.stdout"
  # Nothing waits for the lock on apt's lists.
  until: lowgear_apt is not failed
  retries: 2
  delay: 10

- name: Install system packages without apt
  ansible.builtin.package:
    name: "{{ ['python3'] + (['nftables', 'kmod'] if lowgear_routes_in_kernel else []) }}"
  when: "'lowgear: no apt' in lowgear_apt.stdout | default('')"
