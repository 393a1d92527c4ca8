/* libFuzzer's target for the firmware of the problem "cart". fuzz/frames.py builds and runs it.
 *
 * An input is fed to the server twice: as it is, and cut into the bodies of frames with a right CRC, which
 * blind mutation would never find. Whatever the server sends must be whole frames with an input within limits.
 */
#include <assert.h>
#include <stddef.h>
#include <string.h>

#include "cart_hil.h"

static int32_t next_byte;
static uint8_t sent[1024];
static size_t sent_length;

int32_t cart_hil_read_byte(void) { return next_byte; }
uint32_t cart_hil_cycles(void) { return 0u; }

void cart_hil_write_byte(uint8_t value)
{
    assert(sent_length < sizeof(sent));
    sent[sent_length++] = value;
}

static void check_reply(void)
{
    cart_hil_receiver host = {0};
    uint32_t length = 0u;

    for (size_t i = 0u; i < sent_length; i++) {
        length = cart_hil_receive(&host, sent[i]);
    }
    assert(length >= CART_HIL_HEAD);
    if (host.bytes[0] == 0x82u) {
        cart_real u;
        memcpy(&u, &host.bytes[CART_HIL_HEAD + 5u], sizeof(u));
        assert((host.bytes[CART_HIL_HEAD] != 0u) && (u >= -5) && (u <= 5));
    }
}

static void feed(cart_hil_server *server, const uint8_t *bytes, size_t size)
{
    for (size_t i = 0u; i < size; i++) {
        next_byte = bytes[i];
        sent_length = 0u;
        cart_hil_poll(server);
        if (sent_length > 0u) {
            check_reply();
        }
    }
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    cart_hil_server server;
    uint8_t frame[sizeof(sent)];

    cart_hil_init(&server, NULL);
    feed(&server, data, size);
    /* Each body follows a byte that gives its length. */
    for (size_t at = 0u; (at < size) && (data[at] < size - at); at += data[at] + 1u) {
        sent_length = 0u;
        cart_hil_send(&data[at + 1u], data[at]);
        memcpy(frame, sent, sent_length);
        feed(&server, frame, sent_length);
    }
    return 0;
}
