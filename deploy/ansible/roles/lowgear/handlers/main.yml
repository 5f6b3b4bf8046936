- name: Turn forwarding on
  ansible.builtin.command: sysctl --load=/etc/sysctl.d/50-lowgear.conf
  when: lowgear_live

- name: Load IPVS
  ansible.builtin.command: modprobe ip_vs
  when: lowgear_live

- name: Restart Lowgear
  ansible.builtin.systemd:
    name: lowgear-{{ item }}
    state: restarted
  loop: "{{ lowgear_roles }}"
  when: lowgear_live
