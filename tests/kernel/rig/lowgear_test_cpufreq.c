// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * A cpufreq driver for tests. It changes no speed, but the cpufreq core, the governors and sysfs
 * above it are the real ones.
 */
#include <linux/cpufreq.h>
#include <linux/module.h>

static bool table = true;
module_param(table, bool, 0444);
MODULE_PARM_DESC(table, "A frequency table like acpi-cpufreq, or only limits like intel_pstate");

static bool shared;
module_param(shared, bool, 0444);
MODULE_PARM_DESC(shared, "One policy for all CPUs");

static bool failing;
module_param(failing, bool, 0644);
MODULE_PARM_DESC(failing, "Fail every change of speed");

#define MIN_KHZ 800000
#define MAX_KHZ 3000000

static struct cpufreq_frequency_table steps[] = {
	{ .frequency = MAX_KHZ },
	{ .frequency = 2400000 },
	{ .frequency = 2000000 },
	{ .frequency = 1600000 },
	{ .frequency = 1200000 },
	{ .frequency = MIN_KHZ },
	{ .frequency = CPUFREQ_TABLE_END },
};

static DEFINE_PER_CPU(unsigned int, khz) = MAX_KHZ;

static int run_at(struct cpufreq_policy *policy, unsigned int frequency)
{
	unsigned int cpu;

	if (failing)
		return -EIO;
	for_each_cpu(cpu, policy->cpus)
		per_cpu(khz, cpu) = frequency;
	return 0;
}

static unsigned int get(unsigned int cpu)
{
	return per_cpu(khz, cpu);
}

static int init_policy(struct cpufreq_policy *policy)
{
	if (shared)
		cpumask_copy(policy->cpus, cpu_possible_mask);
	if (table)
		policy->freq_table = steps;
	else
		policy->policy = CPUFREQ_POLICY_POWERSAVE;
	policy->min = policy->cpuinfo.min_freq = MIN_KHZ;
	policy->max = policy->cpuinfo.max_freq = MAX_KHZ;
	policy->cpuinfo.transition_latency = 10000;
	return 0;
}

static int target_index(struct cpufreq_policy *policy, unsigned int index)
{
	return run_at(policy, steps[index].frequency);
}

static int verify_limits(struct cpufreq_policy_data *policy)
{
	cpufreq_verify_within_cpu_limits(policy);
	return 0;
}

static int setpolicy(struct cpufreq_policy *policy)
{
	bool fast = policy->policy == CPUFREQ_POLICY_PERFORMANCE;

	return run_at(policy, fast ? policy->max : policy->min);
}

static struct cpufreq_driver table_driver = {
	.name = "test-table",
	.init = init_policy,
	.get = get,
	.verify = cpufreq_generic_frequency_table_verify,
	.target_index = target_index,
	.attr = cpufreq_generic_attr,
};

static struct cpufreq_driver setpolicy_driver = {
	.name = "test-setpolicy",
	.init = init_policy,
	.get = get,
	.verify = verify_limits,
	.setpolicy = setpolicy,
};

static int __init load(void)
{
	return cpufreq_register_driver(table ? &table_driver : &setpolicy_driver);
}

static void __exit unload(void)
{
	cpufreq_unregister_driver(table ? &table_driver : &setpolicy_driver);
}

module_init(load);
module_exit(unload);
MODULE_DESCRIPTION("A cpufreq driver for Lowgear's tests");
MODULE_LICENSE("Dual MIT/GPL");
