# Raw, because a minimal Debian has no Python yet.
- name: Look at HAProxy's socket
  ansible.builtin.raw: stat --dereference --format='%A %G' -- {{ lowgear_haproxy_socket | quote }}
  register: lowgear_socket_file
  changed_when: false
  failed_when: false
  check_mode: false

- name: Check that the agent could use it, before changing anything
  ansible.builtin.assert:
    that: >-
      lowgear_socket_file.stdout
      is search('s...rw.... ' ~ lowgear_haproxy_group | regex_escape ~ '\\s')
    fail_msg: >-
      {{ lowgear_haproxy_socket }} is not a socket that the group {{ lowgear_haproxy_group }} may
      use. Start HAProxy with `stats socket {{ lowgear_haproxy_socket }} group
      {{ lowgear_haproxy_group }} mode 660 level admin` in its global section, or set
      lowgear_haproxy_socket and lowgear_haproxy_group.
    quiet: true
