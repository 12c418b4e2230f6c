"""Generated messages: anything that msgpack can hold, and much that looks nearly right."""

from dataclasses import fields

from hypothesis import strategies as st

from fpws_services.daemon.messages import TYPES

scalars = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(-(2**63), 2**64 - 1),
    st.floats(),
    st.text(max_size=8),
    st.binary(max_size=16),
)
near_arrays = st.fixed_dictionaries(
    {
        "dtype": st.sampled_from(["<f8", ">u2", "|b1", "<c16", "O", "|S4", "<M8", "i4,i4", 3]),
        "shape": st.lists(st.integers(-1, 2) | st.just(2**62), max_size=3) | scalars,
        "data": st.sampled_from([b"", bytes(2), bytes(8), bytes(16), 0, 1, 7, "text"]),
    }
)
values = st.recursive(
    scalars | near_arrays,
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=4), inner, max_size=3)
    ),
    max_leaves=6,
)


def maps(**likely):
    """Maps in which each of these keys is absent, likely or anything."""
    return st.fixed_dictionaries({}, optional={key: v | values for key, v in likely.items()})


envelopes = st.sampled_from(sorted(TYPES)).flatmap(
    lambda name: st.fixed_dictionaries(
        {
            "type": st.just(name),
            "version": st.just(1) | scalars,
            "body": st.fixed_dictionaries({field.name: values for field in fields(TYPES[name])}),
        }
    )
)
