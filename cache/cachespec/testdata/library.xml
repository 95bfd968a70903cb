<?xml version="1.0" encoding="UTF-8"?>
<!DOCTYPE cache SYSTEM "cachespec.dtd">
<!-- A lending library, with a café. -->
<cache>
	<cache-entry>
		<class>servlet</class>
		<name>/book</name>
		<name>/café</name>
		<property name="store-cookies">false</property>
		<cache-id>
			<component id="view" type="parameter">
				<value>résumé</value>
			</component>
			<component id="isbn" type="parameter"/>
			<timeout>60</timeout>
		</cache-id>
		<cache-id>
			<component id="isbn" type="parameter"/>
			<component id="page" type="parameter">
				<required>false</required>
				<value><range low="1" high="3"/></value>
			</component>
			<timeout>600</timeout>
			<priority>3</priority>
		</cache-id>
		<dependency-id>book
			<component id="isbn" type="parameter"/>
		</dependency-id>
	</cache-entry>
	<cache-instance name="services/cache/desk">
		<cache-entry>
			<class>servlet</class>
			<name>/lend</name>
			<invalidation>book
				<component id="" type="requestType" ignore-value="true">
					<value>POST</value>
				</component>
				<component id="isbn" type="parameter"/>
			</invalidation>
		</cache-entry>
		<cache-entry>
			<class>command</class>
			<name>org.library.FindBorrower</name>
			<sharing-policy>shared-push</sharing-policy>
			<cache-id>
				<component id="getCard" type="method"/>
			</cache-id>
			<dependency-id>borrowers</dependency-id>
		</cache-entry>
	</cache-instance>
</cache>
