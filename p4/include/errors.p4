// Says whether another ICMP error may be sent in this second.
control LimitErrors(in bit<32> now, out bool allowed) {
    // | second 32 | errors in it 32 |
    @hidden register<bit<64>>(1) errors;

    apply {
        bit<64> window;
        errors.read(window, 0);
        if (window[63:32] != now) {
            window = now ++ 32w0;
        }
        allowed = window[31:0] < ERRORS_PER_SECOND;
        if (allowed) {
            errors.write(0, window + 1);
        }
    }
}
