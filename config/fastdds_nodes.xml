<?xml version="1.0"?>
<!-- For all nodes, unless another profile is set. A new client often finds a node only at its next announcement,
     and with the usual 3 s between those, `kvil stop` would take that long. -->
<profiles xmlns="http://www.eprosima.com">
  <participant profile_name="kvil" is_default_profile="true">
    <rtps>
      <builtin>
        <discovery_config>
          <leaseAnnouncement><sec>0</sec><nanosec>250000000</nanosec></leaseAnnouncement>
        </discovery_config>
      </builtin>
    </rtps>
  </participant>
</profiles>
