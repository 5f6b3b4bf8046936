# IPv6 forwarding is left to you, because it stops the host from accepting router advertisements.
- name: Forward IPv4
  ansible.builtin.copy:
    src: 50-lowgear.conf
    dest: "{{ lowgear_root }}/etc/sysctl.d/"
    mode: "0644"
  notify: Turn forwarding on

- name: Load IPVS at boot
  ansible.builtin.copy:
    src: lowgear-ipvs.conf
    dest: "{{ lowgear_root }}/etc/modules-load.d/"
    mode: "0644"
  when: lowgear_router == 'ipvs'
  notify: Load IPVS
