/* The sample server of `nsdb demo`: three workers take orders until standard input closes. */
#define _GNU_SOURCE
#include <errno.h>
#include <pthread.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#define NOINLINE __attribute__((noinline))

enum state { NEW, PAID, REFUNDED };

struct customer {
    const char *name;
    bool vip;
};

struct order {
    long id;
    int total;
    enum state state;
    struct customer *customer;
};

struct connection {
    int worker;
    unsigned seed;
};

struct customer customers[] = {{"Ada", true}, {"Grace", false}, {"Linus", false}, {"Margaret", true}};
long orders_served;
long refunds;
long audit_entries;

NOINLINE void audit(const char *what, long id)
{
    __atomic_fetch_add(&audit_entries, what[0] != 0 && id > 0, __ATOMIC_RELAXED);
}

/* The payment service is slow for large amounts, and gives up on the largest. */
NOINLINE int charge(long cents)
{
    usleep(cents > 85000 ? 7000 : 200 + cents / 100);
    return cents > 90000 ? -ETIMEDOUT : 0;
}

NOINLINE void refund(struct order *order)
{
    order->state = REFUNDED;
    audit("refund", order->id);
    __atomic_fetch_add(&refunds, 1, __ATOMIC_RELAXED);
}

NOINLINE int checkout(struct order *order, int retries)
{
    int status = charge(order->total * 100L);
    if (status < 0) {
        refund(order);
        return status;
    }
    order->state = PAID;
    audit("paid", order->id);
    return retries;
}

NOINLINE void serve(struct connection *conn)
{
    struct order *order = calloc(1, sizeof *order);
    if (!order)
        return;
    order->id = 7000 + __atomic_add_fetch(&orders_served, 1, __ATOMIC_RELAXED);
    order->total = 1 + rand_r(&conn->seed) % 999;
    order->customer = &customers[rand_r(&conn->seed) % 4];
    for (int retries = 0; retries < 2 && checkout(order, retries) < 0; retries++)
        order->total /= 2;
    free(order);
}

static void *work(void *connection)
{
    for (;;) {
        serve(connection);
        usleep(20000);
    }
    return NULL;
}

int main(void)
{
    static struct connection connections[3];
    char name[16];

    pthread_setname_np(pthread_self(), "shop");
    for (int i = 0; i < 3; i++) {
        pthread_t thread;
        connections[i] = (struct connection){.worker = i + 1, .seed = i + 1};
        if (pthread_create(&thread, NULL, work, &connections[i]) != 0)
            return 1;
        snprintf(name, sizeof name, "worker-%d", i + 1);
        pthread_setname_np(thread, name);
    }
    if (write(STDOUT_FILENO, "\n", 1) != 1)
        return 1;
    while (read(STDIN_FILENO, name, sizeof name) > 0)
        continue;
    return 0;
}
