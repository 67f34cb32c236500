/* Preloaded into a process, this refuses each attempt to look up a name or to reach an internet
 * address, and appends it to the file that OFFLINE_LOG names. Native libraries are covered too. */

#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <netdb.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>

#define NEXT(name) ((__typeof__(&name))dlsym(RTLD_NEXT, #name))

static int refuse(const char *call, const char *target) {
    FILE *log = fopen(getenv("OFFLINE_LOG"), "a");
    if (!log) abort();
    fprintf(log, "%s %s\n", call, target ? target : "");
    fclose(log);
    errno = ENETUNREACH;
    return -1;
}

static int is_refused(const char *call, const struct sockaddr *address, socklen_t size) {
    char host[NI_MAXHOST] = "";
    if (!address || (address->sa_family != AF_INET && address->sa_family != AF_INET6)) return 0;
    getnameinfo(address, size, host, sizeof host, NULL, 0, NI_NUMERICHOST);
    return refuse(call, host);
}

int connect(int socket, __CONST_SOCKADDR_ARG to, socklen_t size) {
    return is_refused("connect", to.__sockaddr__, size) ? -1 : NEXT(connect)(socket, to, size);
}

ssize_t sendto(int socket, const void *data, size_t count, int flags, __CONST_SOCKADDR_ARG to,
               socklen_t size) {
    if (is_refused("sendto", to.__sockaddr__, size)) return -1;
    return NEXT(sendto)(socket, data, count, flags, to, size);
}

ssize_t sendmsg(int socket, const struct msghdr *message, int flags) {
    if (is_refused("sendmsg", message->msg_name, message->msg_namelen)) return -1;
    return NEXT(sendmsg)(socket, message, flags);
}

int getaddrinfo(const char *name, const char *service, const struct addrinfo *hints,
                struct addrinfo **found) {
    refuse("getaddrinfo", name);
    return EAI_FAIL;
}

struct hostent *gethostbyname(const char *name) {
    refuse("gethostbyname", name);
    return NULL;
}
