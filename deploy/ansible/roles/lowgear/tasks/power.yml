# A power file that is there stays if none is given: without it, sleeping hosts could not be woken.
- name: Copy the certificate of the BMCs' CA
  ansible.builtin.copy:
    src: "{{ lowgear_bmc_ca }}"
    dest: "{{ lowgear_root }}/etc/lowgear/bmc-ca.crt"
    mode: "0644"
  when: lowgear_bmc_ca != ''

- name: Install the power file, if the controller can start with it
  when: lowgear_power_file != ''
  block:
    - name: Copy the power file
      ansible.builtin.copy:
        src: "{{ lowgear_power_file }}"
        dest: "{{ lowgear_root }}/etc/lowgear/power.yaml"
        mode: "0600"
        validate: "{{ (lowgear_release ~ '/bin/lowgear') | quote }} wake --check --power %s"
      diff: false
      no_log: true
      register: lowgear_power_copy
      notify: Restart Lowgear
  rescue:
    # Lowgear's errors quote nothing from the file.
    - name: Say why it was refused
      ansible.builtin.fail:
        msg: >-
          {{ lowgear_power_file }} was not installed.
          {{ lowgear_power_copy.stderr | default('If it is in a vault, give its password.') }}
