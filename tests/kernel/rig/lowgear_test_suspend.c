// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * Lets the test guest suspend to idle, and come back. It does two things that QEMU cannot:
 * - A resume resets each virtio device, and the 9p driver cannot set its own up again, so the guest
 *   would lose /usr. This exempts them from power management.
 * - QEMU's RTC wakes a guest only from S3, which resets those devices too. So a timer is the alarm.
 */
#include <linux/module.h>
#include <linux/pci.h>
#include <linux/platform_device.h>
#include <linux/suspend.h>
#include <linux/timer.h>

static void ring(struct timer_list *unused)
{
	pm_system_wakeup();
}

static DEFINE_TIMER(alarm, ring);

/* In the last phase of a suspend, so that a slow machine cannot make the alarm come too early. */
static int set_alarm(struct device *unused)
{
	mod_timer(&alarm, jiffies + 2 * HZ);
	return 0;
}

static const struct dev_pm_ops operations = { .suspend_noirq = set_alarm };
static struct platform_driver driver = { .driver = { .name = KBUILD_MODNAME, .pm = &operations } };

static int __init load(void)
{
	struct pci_dev *virtio = NULL;

	while ((virtio = pci_get_device(PCI_VENDOR_ID_REDHAT_QUMRANET, PCI_ANY_ID, virtio)))
		dev_pm_syscore_device(&virtio->dev, true);
	return platform_driver_register(&driver) ?:
	       PTR_ERR_OR_ZERO(platform_device_register_simple(KBUILD_MODNAME, -1, NULL, 0));
}

module_init(load);
MODULE_DESCRIPTION("Lets Lowgear's test guest suspend and resume");
MODULE_LICENSE("Dual MIT/GPL");
