/* Preloaded into BMv2, so that its Thrift server listens on 127.0.0.1 alone.
 *
 * Thrift is started with port 0, and binds it on every address. Only such a bind is changed, so an
 * address that the user asked for is left as it is.
 */
#define _DEFAULT_SOURCE
#include <netinet/in.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

int bind(int fd, const struct sockaddr *address, socklen_t size)
{
    struct sockaddr_in four;
    struct sockaddr_in6 six;

    if (size == sizeof four && address->sa_family == AF_INET) {
        memcpy(&four, address, size);
        if (four.sin_port == 0 && four.sin_addr.s_addr == htonl(INADDR_ANY)) {
            four.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
            return (int)syscall(SYS_bind, fd, &four, size);
        }
    } else if (size == sizeof six && address->sa_family == AF_INET6) {
        memcpy(&six, address, size);
        if (six.sin6_port == 0 && IN6_IS_ADDR_UNSPECIFIED(&six.sin6_addr)) {
            /* ::ffff:127.0.0.1, since a machine that has IPv6 turned off has no ::1. */
            static const unsigned char mapped[16] = {[10] = 0xff, 0xff, 127, 0, 0, 1};
            const int off = 0;

            setsockopt(fd, IPPROTO_IPV6, IPV6_V6ONLY, &off, sizeof off);
            memcpy(&six.sin6_addr, mapped, sizeof mapped);
            return (int)syscall(SYS_bind, fd, &six, size);
        }
    }
    return (int)syscall(SYS_bind, fd, address, size);
}
