/* A port of the firmware for "cart" to standard input and output, with no counter and no memory figures. */
#include <stdio.h>
#include <stdlib.h>

#include "cart_hil.h"

int32_t cart_hil_read_byte(void)
{
    (void)fflush(stdout);
    const int byte = getchar();
    if (byte == EOF) {
        exit(0);
    }
    return byte;
}

void cart_hil_write_byte(uint8_t value) { (void)putchar(value); }

uint32_t cart_hil_cycles(void) { return 0u; }

int main(void)
{
    static cart_hil_server server;

    cart_hil_init(&server, NULL);
    for (;;) {
        cart_hil_poll(&server);
    }
}
