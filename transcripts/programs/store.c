/* A store with four faults to find. It serves twelve requests and leaves. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define NOINLINE __attribute__((noinline))

enum method { GET, POST };

struct request {
    int id;
    enum method method;
    const char *path;
    const char *coupon;
};

struct settings {
    char banner[8];
    int max_items;
} settings = {"welcome", 50};

char *sessions[64];
int session_count;

NOINLINE int query(const char *table, int rows)
{
    if (strcmp(table, "reviews") == 0)
        usleep(300000);
    return rows;
}

NOINLINE int discount(int cents, int percent)
{
    return cents - cents * percent / 100;
}

NOINLINE int price(const struct request *request, int cents)
{
    char coupon[16];
    snprintf(coupon, sizeof coupon, "%s", request->coupon ? request->coupon : "SAVE0");
    int total = discount(cents, atoi(coupon + 4));
    printf("request %d pays %d\n", request->id, total);
    return total;
}

NOINLINE void set_banner(const char *text)
{
    volatile char *to = settings.banner;
    do
        *to++ = *text;
    while (*text++);
}

NOINLINE void open_session(int id)
{
    char *session = malloc(65536);
    snprintf(session, 65536, "session %d", id);
    sessions[session_count++] = session;
}

NOINLINE int handle(const struct request *request)
{
    if (strcmp(request->path, "/login") == 0)
        open_session(request->id);
    else if (strcmp(request->path, "/pay") == 0)
        price(request, 2000);
    else if (strcmp(request->path, "/admin") == 0)
        set_banner("big sale");
    else
        query(request->path + 1, 10 * request->id);
    return request->method == POST ? 201 : 200;
}

int main(void)
{
    static const struct request requests[] = {
        {1, POST, "/login", NULL},    {2, GET, "/items", NULL},     {3, POST, "/pay", "SAVE10"},
        {4, POST, "/login", NULL},    {5, GET, "/items", NULL},     {6, GET, "/reviews", NULL},
        {7, POST, "/pay", NULL},      {8, POST, "/admin", NULL},    {9, GET, "/items", NULL},
        {10, POST, "/pay", "SAVE150"}, {11, POST, "/login", NULL},  {12, GET, "/items", NULL},
    };
    for (size_t i = 0; i < sizeof requests / sizeof *requests; i++)
        handle(&requests[i]);
    return 0;
}
