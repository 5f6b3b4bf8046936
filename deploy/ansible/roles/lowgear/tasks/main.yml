- name: Look at the wheel
  ansible.builtin.stat:
    path: "{{ lowgear_wheel }}"
    checksum_algorithm: sha256
  delegate_to: localhost
  become: false
  run_once: true
  register: lowgear_wheel_file

- name: Check the wheel and this host's certificates before changing anything
  ansible.builtin.assert:
    that:
      - lowgear_wheel is abs and lowgear_wheel is file
      - lowgear_certs is abs and (lowgear_certs ~ '/' ~ item ~ '-' ~ lowgear_name ~ '.key') is file
    fail_msg: >-
      Set lowgear_wheel and lowgear_certs to absolute paths, and run:
      lowgear certs issue {{ lowgear_certs or 'FOLDER' }} {{ item }} {{ lowgear_name }}
    quiet: true
  loop: "{{ lowgear_roles }}"

- name: Check how this host sleeps
  ansible.builtin.assert:
    that: not lowgear_sleep or lowgear_sleep in ['suspend', 'poweroff']
    fail_msg: Set lowgear_sleep to suspend or poweroff, or leave it out.
    quiet: true
  when: "'server' in lowgear_roles"

- name: Check that the files for waking are there
  ansible.builtin.assert:
    that: lookup('vars', item) is abs and lookup('vars', item) is file
    fail_msg: Set {{ item }} to the absolute path of a file, or leave it out.
    quiet: true
  loop: [lowgear_power_file, lowgear_bmc_ca]
  when: "'controller' in lowgear_roles and lookup('vars', item) != ''"

- name: Check HAProxy's socket
  ansible.builtin.import_tasks: haproxy.yml
  when: lowgear_uses_haproxy

- name: Install the software
  ansible.builtin.import_tasks: install.yml

- name: Configure the services
  ansible.builtin.import_tasks: configure.yml

- name: Tell the controller how to wake hosts
  ansible.builtin.import_tasks: power.yml
  when: "'controller' in lowgear_roles"

- name: Prepare a balancer's kernel
  ansible.builtin.import_tasks: balancer.yml
  when: lowgear_routes_in_kernel

- name: Start the services, now and at boot
  ansible.builtin.systemd:
    name: lowgear-{{ item }}
    state: started
    enabled: true
    daemon_reload: true
  loop: "{{ lowgear_roles }}"
  when: lowgear_live
