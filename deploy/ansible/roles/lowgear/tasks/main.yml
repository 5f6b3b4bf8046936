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

- name: Check HAProxy's socket
  ansible.builtin.import_tasks: haproxy.yml
  when: lowgear_uses_haproxy

- name: Install the software
  ansible.builtin.import_tasks: install.yml

- name: Configure the services
  ansible.builtin.import_tasks: configure.yml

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
